"""Only this package knows the earlier formats of what users have stored.

Version 1 had one recipe for all stages, no record of single files, and stored only what it kept.
Version 2 refitted the verifier to all answers at once, checked a sample of candidates and not of the
ground, and stored no editions of its GeoPackage.
"""
