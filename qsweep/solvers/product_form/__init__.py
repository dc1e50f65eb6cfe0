"""Exact solutions of BCMP networks, by mean value analysis and convolution."""
