from roamfs.ops.cli import main

main()
