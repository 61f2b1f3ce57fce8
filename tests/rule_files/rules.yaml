---
options:
  raise: all
include:
  - parts.yaml
  - rules.yaml
---
rules:
- expr: !(a > 2 * b)
  name: small
  meta: []
