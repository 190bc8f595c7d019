"""Opens what earlier releases pickled: their names lead to today's, and their states are converted.

Nothing else in the package knows of them. Importing this folder is what installs it.
"""

from lago._old_pickles import names, states

names.install()
states.install()
