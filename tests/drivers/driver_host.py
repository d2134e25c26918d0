"""The child of `DriverProcess`: calls a driver's methods as told on standard input."""

import pickle
import sys

driver = None
while sys.stdin.buffer.peek():
    method, *arguments = pickle.load(sys.stdin.buffer)
    result = None
    try:
        if method == "create":
            driver_class, settings = arguments
            driver = driver_class(driver_class.Settings(**settings))
        else:
            result = getattr(driver, method)()
    except OSError as error:
        result = error
    pickle.dump(result, sys.stdout.buffer)
    sys.stdout.buffer.flush()
