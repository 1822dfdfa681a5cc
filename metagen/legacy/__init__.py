"""Code that only the files of earlier releases need. Nothing but `metagen.loading` imports it."""
