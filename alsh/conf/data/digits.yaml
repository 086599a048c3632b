name: digits
flip: false
