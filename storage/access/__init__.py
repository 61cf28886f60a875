"""What programs have read: byte ranges, the probability graph, and traces."""
