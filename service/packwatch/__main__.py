from packwatch.cli import main

main()
