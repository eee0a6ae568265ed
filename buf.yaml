version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  # Released names break these, and cannot change.
  except:
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_REQUEST_STANDARD_NAME
    - RPC_RESPONSE_STANDARD_NAME
    - SERVICE_SUFFIX
breaking:
  use:
    - FILE
