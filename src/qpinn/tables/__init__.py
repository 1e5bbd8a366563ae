"""Tables as people save them: any common encoding, separator, decimal mark and date spelling."""
