from msengine.cli import main

main()
