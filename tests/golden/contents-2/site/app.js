load("chunk.js")
