from sketchpipe.app._cli import main

main()
