name: tables
start_tables: 10
