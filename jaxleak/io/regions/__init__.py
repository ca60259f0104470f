"""DS9 and CIAO regions."""
