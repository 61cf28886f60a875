"""The same workloads on real mounts and a real shaped link, to check the simulation against."""
