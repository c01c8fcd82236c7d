import { Bits, BitStringColumn } from 'pgviews-typeorm'
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm'

export const FREE_SHIPPING = Bits.from('0000 0010')

@Entity()
export class Customer {
  @PrimaryGeneratedColumn() id!: number
  @Column('text') name!: string
  @Column({ name: 'is_preferred', default: false }) isPreferred!: boolean
  @BitStringColumn({ length: 8 }) features!: Bits
}
