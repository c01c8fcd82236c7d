// Follows the manual's pages in a new project.
import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { createDatabase } from '../spec/support/database'
import { ROOT } from '../spec/support/project'
import { installProject, tarball, VERSIONS } from './consumer'

export const read = (page) => fs.readFileSync(path.join(ROOT, page), 'utf8')

/** A page's code blocks. One that begins with a file's name in a comment is that file. */
export function blocksOf(page) {
  return [...read(page).matchAll(/^```(\w+)\n(.*?)^```/gms)].map(([, language, code]) => ({
    language,
    code,
    file: /^\/\/ (\S+\.(?:ts|json))\n/.exec(code)?.[1],
  }))
}

export const filesOf = (page) =>
  Object.fromEntries(blocksOf(page).flatMap(({ file, code }) => (file ? [[file, code]] : [])))

/** A page's blocks in this language that are no files. */
export const snippetsOf = (page, wanted) =>
  blocksOf(page).flatMap(({ language, code, file }) => (language === wanted && !file ? code : []))

export const lines = (text) => text.trim().split(/\r?\n/)

export const expectLines = (output, shown) => expect(lines(output), output).to.include.members(lines(shown))

/** A TypeScript project with an empty database, and the tutorial's tsconfig.json. */
export async function newProject(files, more = []) {
  const { peers, typescript, tsNode } = VERSIONS
  const db = await createDatabase()
  const { 'tsconfig.json': tsconfig } = filesOf('docs/tutorial.md')
  const project = await installProject(
    { 'tsconfig.json': tsconfig, ...files },
    [tarball(), ...peers, ...typescript, ...tsNode, ...more],
    {
      DATABASE_URL: db.url,
    },
  )
  return { ...project, db }
}
