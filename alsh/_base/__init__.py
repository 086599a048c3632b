"""Small private helpers that every part uses. They import nothing else of the package."""
