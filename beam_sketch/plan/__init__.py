"""What any question is, and how it is run. Nothing here knows a particular question or engine."""
