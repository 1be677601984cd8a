# One machine. This is the default profile.
home: output          # the warehouse, the reports and Dagster's run history
executor: in_process  # or multiprocess
lock_timeout: 30      # seconds to wait when another program holds the warehouse
settle_seconds: 10    # how long a new cut's file must be still before it is run
