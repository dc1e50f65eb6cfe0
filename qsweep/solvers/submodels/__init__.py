"""Stations that stand for a whole submodel (Norton's theorem)."""
