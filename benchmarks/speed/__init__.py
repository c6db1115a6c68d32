"""Speed beside the fastest peer at each job, and how time and memory grow."""
