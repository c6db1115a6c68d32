"""Files of saved sketches: how they are written from a job, read back, merged and queried."""
