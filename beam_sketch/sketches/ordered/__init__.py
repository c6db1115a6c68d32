"""Ordered moments (Lyons and Oberhauser, Sketching the Order of Events)."""
