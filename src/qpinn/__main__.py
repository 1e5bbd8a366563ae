from qpinn.cli import main

main()
