"""Models of JMVA, the analytical solver of Java Modelling Tools."""
