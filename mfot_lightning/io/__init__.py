"""Tables, arrays, pictures and YAML from users' files, and safe writing."""
