import { execFileSync } from 'node:child_process'
import { compare, ms, report } from './measure'

const SCRIPT = `
  const started = performance.now()
  require('typeorm')
  const between = performance.now()
  require('pgviews-typeorm')
  console.log(JSON.stringify({ typeorm: between - started, added: performance.now() - between }))`

export async function startup() {
  const { run } = await compare(21, {
    run: (): { typeorm: number; added: number } =>
      JSON.parse(execFileSync(process.execPath, ['-e', SCRIPT], { encoding: 'utf8' })),
  })
  report(
    'Importing the package, after TypeORM',
    `${ms(run.added)} / ${ms(run.typeorm)}`,
    (100 * run.added) / run.typeorm,
    { atMost: 5 },
    '%',
  )
}
