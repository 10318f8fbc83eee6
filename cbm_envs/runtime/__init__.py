"""What the packages need from the computer: compiled loops, threads, memory, files, extras."""
