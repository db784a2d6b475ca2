"""Code that exists only so that programs and files from earlier releases keep working."""
