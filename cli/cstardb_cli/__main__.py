from cstardb_cli.main import main

main()
