from mixloom.cli import main

main()
