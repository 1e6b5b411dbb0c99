"""The command line: parse, call one method of Bus, render."""
