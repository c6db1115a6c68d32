"""Looking up questions as a whole set, for code that must not name any particular one."""
