"""`roamfs benchmark compare`: the same scenarios on real mounts of roamfs, sshfs and rclone. It may use `real`."""
