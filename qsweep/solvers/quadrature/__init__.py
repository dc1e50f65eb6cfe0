"""Many closed classes at few queues."""
