from scrubd.mend.main import main

main()
