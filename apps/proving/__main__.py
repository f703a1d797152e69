from proving.command import main

main()
