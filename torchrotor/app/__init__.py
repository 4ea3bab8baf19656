"""The program around the library: configs, run folders and the command line."""
