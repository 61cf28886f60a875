"""The model and everything kept on disk. No network, no actors.

It may use nothing else of roamfs. The modules beside this file are for everyone.
"""
