"""The forms in which questions save many small groups: see `plan/state/_saved_forms.py`."""
