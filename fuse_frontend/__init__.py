"""Turns kernel requests into client calls, and errors into errno. It decides nothing."""
