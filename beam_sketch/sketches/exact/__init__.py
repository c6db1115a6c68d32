"""Small synopses whose answers are exact."""
