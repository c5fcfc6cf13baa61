"""Load users' own classes, and step them through prices, compiled or in plain Python."""

from kalmanbt.user_code._classes import Spec, UserClass, arguments_needed, keyword_defaults
from kalmanbt.user_code._files import (
    ClassInFile,
    NoSuchClass,
    find_class,
    guard_advice,
    is_file_spec,
    literal,
)
from kalmanbt.user_code._names import attributes_used, is_users, mentioned
from kalmanbt.user_code._stepper import DIFFERENT, USERS_PYTHON, Role, agree
