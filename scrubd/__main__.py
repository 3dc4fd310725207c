from scrubd.cli.main import main

main()
