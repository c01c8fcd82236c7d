import { afterTest, useServer } from './database'

/** A suite for the server that this variable names. Without the variable it is one pending test that says so. */
export function describeOn(engine: string, variable: string, tests: () => void) {
  const url = process.env[variable]
  describe(`on ${engine}`, () => {
    if (!url) return void it(`is left out, since ${variable} is not set`)
    beforeEach(() => {
      const before = useServer(url)
      afterTest(() => useServer(before))
    })
    tests()
  })
}
