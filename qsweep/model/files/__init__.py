"""Files as people save them: text in any encoding, tables, and JMVA models."""
