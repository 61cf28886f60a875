"""What simulated users do: stand-ins for the papers' workloads, and imported traces."""
