from lago import Composer, presets
from lago.local import *
from lago.strategies import *
from lago.surrogates import *
from attrs import evolve
def composer_named(name):
    if name in presets.PRESETS: return presets.PRESETS[name]()
    import os,re
    return eval(re.sub(r"#.*","",name))
