name: softshrink
