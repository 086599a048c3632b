name: folder
flip: true
