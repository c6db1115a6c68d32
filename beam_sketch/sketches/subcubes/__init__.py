"""Subcube heavy hitters (Kveton, Muthukrishnan, Vu and Xian)."""
