from safemargin.cli import main

main()
