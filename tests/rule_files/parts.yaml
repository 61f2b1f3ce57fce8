rules:
- expr: a + b == total
  name: parts
  description: |
    Note: two parts.
