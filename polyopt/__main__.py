from polyopt.cli import main

main()
