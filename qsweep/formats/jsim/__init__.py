"""Models of JSIM, the simulator of Java Modelling Tools."""
