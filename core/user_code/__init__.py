"""Load users' own classes, and step them through prices, compiled or in plain Python."""

from kalmanbt.user_code._classes import Spec, UserClass, arguments_needed, keyword_defaults
from kalmanbt.user_code._files import (
    ClassInFile,
    NoSuchClass,
    find_class,
    is_file_spec,
    main_guard_advice,
    parse_literal,
)
from kalmanbt.user_code._names import attributes_used, is_user_defined, names_used_by
from kalmanbt.user_code._stepper import COMPILED_DIFFERS, USER_CODE_LOCK, Role, arrays_agree
