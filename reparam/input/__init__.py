"""Where the first release kept its reader of tables, for programs that import it from here."""
