"""`roamfs benchmark`."""
