import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { createProject, type Files, type start, startNode, STRICT } from './project'

/** A project whose data source lists the generated classes once they are compiled. `more` is options, as source text. */
export function adoptingProject(db: { url: string }, files: Files = {}, more = '') {
  const project = createProject(
    {
      'tsconfig.json': {
        compilerOptions: { ...STRICT, noUnusedLocals: true, rootDir: 'src', outDir: 'dist' },
        include: ['src'],
      },
      'ormconfig.cjs': `
      const entities = require('fs').existsSync('dist/views') ? Object.values(require('./dist/views')) : []
      module.exports = new (require('typeorm').DataSource)({ type: 'postgres', url: process.env.URL ?? '${db.url}', entities, ${more} })`,
      ...files,
    },
    ['@types/node'],
  )
  const succeed = async (running: ReturnType<typeof start>['done']) => {
    const { code, stdout, output } = await running
    expect(code, output).to.equal(0)
    return stdout
  }
  return {
    ...project,
    read: (file: string) => fs.readFileSync(path.join(project.folder, file), 'utf8'),
    json: async (...args: string[]) => JSON.parse(await succeed(project.cli(...args, '--json'))),
    compile: () => succeed(project.run('tsc')),
    /** Runs a function of the initialized data source, and gives its result. */
    async evaluate(work: string | (() => unknown), env = {}) {
      const script = `require('./ormconfig.cjs').initialize().then(async (source) => {
        console.log(JSON.stringify(await (${work})(source))); await source.destroy() })`
      return JSON.parse(await succeed(startNode(['-e', script], { cwd: project.folder, env }).done))
    },
  }
}
